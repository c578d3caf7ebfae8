// Package integration tests the real binaries and kernel TCP, in network
// namespaces that the tests create. The tests need root.
//
// ACNS_BIN_DIR names a directory of prebuilt binaries, and
// ACNS_TEST_DATAPLANE=ebpf changes the dataplane that tests use by default.
package integration
