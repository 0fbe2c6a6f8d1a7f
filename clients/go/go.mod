module fenceline.io/client

go 1.22
