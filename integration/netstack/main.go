// Netstack is netcat on gVisor's TCP, for the tests that steer a TCP other than
// Linux's. It is a module of its own, so that gVisor is no dependency of acns.
//
//	netstack INTERFACE ADDRESS GATEWAY-MAC SERVER:PORT
//
// It takes the IPv4 ADDRESS, which the kernel must not have, and connects to the
// server. It sends its input and prints what it receives, until both have ended.
// Meanwhile it writes its sender's state to descriptor 3, as lines of JSON.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"time"
)

const (
	reportDescriptor = 3
	// reportEvery gives a fresh report to each sample of a gauge, which are 38 ms apart.
	reportEvery = 20 * time.Millisecond
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "netstack:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) != 4 {
		return errors.New("usage: netstack INTERFACE ADDRESS GATEWAY-MAC SERVER:PORT")
	}
	device, deviceErr := net.InterfaceByName(args[0])
	address, addressErr := netip.ParseAddr(args[1])
	gateway, gatewayErr := net.ParseMAC(args[2])
	server, serverErr := netip.ParseAddrPort(args[3])
	if err := errors.Join(deviceErr, addressErr, gatewayErr, serverErr); err != nil {
		return err
	}
	w, err := openWire(device, gateway)
	if err != nil {
		return err
	}
	c, err := newConnection(w.link, address)
	if err != nil {
		return err
	}
	// The first job to end decides the outcome. Only talk can end well.
	ended := make(chan error)
	for _, job := range []func() error{
		w.receive, w.transmit,
		func() error { return report(c, os.NewFile(reportDescriptor, "reports")) },
		func() error { return talk(c, server) },
	} {
		go func() { ended <- job() }()
	}
	return <-ended
}

func talk(c *connection, server netip.AddrPort) error {
	conn, err := c.connect(server)
	if err != nil {
		return err
	}
	sent := make(chan error, 1)
	go func() {
		_, err := io.Copy(conn, os.Stdin)
		sent <- errors.Join(err, conn.CloseWrite())
	}()
	if _, err := io.Copy(os.Stdout, conn); err != nil {
		return err
	}
	if err := os.Stdout.Close(); err != nil {
		return err
	}
	return <-sent
}

func report(c *connection, to io.Writer) error {
	for lines := json.NewEncoder(to); ; time.Sleep(reportEvery) {
		state, err := c.sender()
		if err != nil {
			return err
		}
		if err := lines.Encode(state); err != nil {
			return err
		}
	}
}
