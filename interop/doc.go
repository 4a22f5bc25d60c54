// Package interop tests the hub against other people's software: a browser,
// clients in JavaScript and PHP, web frameworks and nginx. It is a module of
// its own, so that none of them enters an application's go.mod.
//
// Run "npm ci" here first. A test skips if its program is missing, and fails
// instead when CI is true.
package interop
