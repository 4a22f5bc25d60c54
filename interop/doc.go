// Package interop tests the hub against other people's software: three browser
// engines, clients in JavaScript, PHP and Python, web frameworks and proxies. It
// is a module of its own, so that none of them enters an application's go.mod.
//
// Run "npm ci" here first. A test skips if its program is missing, and fails
// instead when CI is true.
package interop
