package naming_test

import (
	"context"
	"fmt"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/chubby/chubby/client/naming"
)

func ExampleParse() {
	instance, _ := naming.Parse(`{"host": "2001:db8::1", "port": 443, "meta": {"zone": "a"}}`)
	fmt.Println(instance.Address(), instance.Meta)

	_, err := naming.Parse("192.0.2.1:https")
	fmt.Println(err)
	// Output:
	// [2001:db8::1]:443 map[zone:a]
	// address "192.0.2.1:https": the port must be a number from 1 to 65535
}

// A server publishes its own address for as long as it lives.
func ExamplePath() {
	ctx := context.Background()
	cell, _, stop := startExample(nil)
	defer stop()

	path, err := naming.Path("0.web.prod")
	if err != nil {
		panic(err)
	}
	registration, err := cell.Register(ctx, path, naming.Instance{Host: "192.0.2.1", Port: 80}.Marshal())
	if err != nil {
		panic(err)
	}
	defer registration.Close()

	result, err := naming.Lookup(ctx, cell, "web.prod")
	if err != nil {
		panic(err)
	}
	fmt.Println(path, result.Records[0].Address())
	// Output: /ls/local/names/prod/web/0 192.0.2.1:80
}

func ExampleClient_LookupAll() {
	_, nameServer, stop := startExample(map[string]string{"0.web.prod": "192.0.2.1:80", "1.web.prod": "192.0.2.2:80"})
	defer stop()

	names, err := naming.NewClient(naming.Config{Addresses: []string{nameServer}})
	if err != nil {
		panic(err)
	}
	defer names.Close()

	for _, answer := range names.LookupAll(context.Background(), []string{"web.prod", "db.prod"}) {
		if answer.Err != nil {
			fmt.Println(answer.Err)
		}
		for _, record := range answer.Records {
			fmt.Println(record.Name, record.Address())
		}
	}
	// Output:
	// 0.web.prod 192.0.2.1:80
	// 1.web.prod 192.0.2.2:80
	// no such name: "db.prod"
}

func ExampleClient_Resolver() {
	backend, stopBackend := startBackend()
	defer stopBackend()
	_, nameServer, stop := startExample(map[string]string{"0.web.prod": backend})
	defer stop()

	names, err := naming.NewClient(naming.Config{Addresses: []string{nameServer}})
	if err != nil {
		panic(err)
	}
	defer names.Close()

	conn, err := grpc.NewClient("chubby:///web.prod",
		grpc.WithResolvers(names.Resolver()),
		grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		panic(err)
	}
	defer conn.Close()

	reply, err := grpc_health_v1.NewHealthClient(conn).Check(context.Background(), &grpc_health_v1.HealthCheckRequest{})
	fmt.Println(reply.GetStatus(), err)
	// Output: SERVING <nil>
}
