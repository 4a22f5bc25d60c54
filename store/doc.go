// Package store has no API. The stores are in the packages below it: boltstore
// for one node that survives restarts, redisstore and pgstore for clusters, and
// storetest for writing another. The tests here run the stores under injected faults.
package store
