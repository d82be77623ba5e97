// Package failover measures for how long writes pause when the master is killed
// or stopped, beside stock etcd in the same run:
//
//	go test ./e2e/bench/failover -bench . -benchtime 20x -timeout 0
package failover
