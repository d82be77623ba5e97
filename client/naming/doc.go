// Package naming is the one definition of a service name and of its record,
// and the ways in which a Go program looks names up.
//
// The name 0.web.prod is the file /ls/local/names/prod/web/0, which holds one
// [Instance]. The name of a directory, such as web.prod, stands for the files
// directly in it. Names match without regard to ASCII case: directories that
// differ only in case merge, and files that differ only in case are all
// instances of one name. A file that is malformed or not published is no name.
//
// [Lookup] reads the cell itself. Programs that look names up often use a
// [Client], which asks a name server (chubbyd names) and caches the answers, or
// its [Client.Resolver], with which gRPC dials chubby:///web.prod.
package naming
