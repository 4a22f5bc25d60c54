// Package store has no API. The stores are in the packages below it: sqlitestore and boltstore
// for one machine, redisstore and pgstore for clusters, and storetest for writing another.
// The tests here run the stores under injected faults.
package store
