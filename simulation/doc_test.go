// Package simulation checks the hub's promises for whole clusters, on a store that
// fails in every way that it may, with every buffer shrunk to a few entries.
//
//	go test ./simulation -rounds 50000   # more than the quick set
//	go test ./simulation -from 123 -rounds 1 -count 100 -v   # one seed, with its trace
//	go test ./simulation -mutants   # shows that the checker can fail
//
// A seed fixes what is done to the cluster, and when on synctest's clock. It does not
// fix how goroutines interleave within an instant, so a failure may take some tries.
package simulation
