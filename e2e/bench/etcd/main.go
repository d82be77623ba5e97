// Command etcd runs one member of the etcd version that Chubby embeds, with its
// default settings and its JSON gateway, as a peer in benchmarks.
package main

import (
	"log"
	"net/url"
	"os"

	"go.etcd.io/etcd/server/v3/embed"
)

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: etcd DATA-DIR CLIENT-HOST:PORT PEER-HOST:PORT")
	}
	clients, peers := []url.URL{{Scheme: "http", Host: os.Args[2]}}, []url.URL{{Scheme: "http", Host: os.Args[3]}}
	config := embed.NewConfig()
	config.Dir, config.LogLevel, config.EnableGRPCGateway = os.Args[1], "error", true
	config.ListenClientUrls, config.AdvertiseClientUrls = clients, clients
	config.ListenPeerUrls, config.AdvertisePeerUrls = peers, peers
	config.InitialCluster = config.InitialClusterFromName(config.Name)
	server, err := embed.StartEtcd(config)
	if err == nil {
		err = <-server.Err()
	}
	log.Fatal(err)
}
