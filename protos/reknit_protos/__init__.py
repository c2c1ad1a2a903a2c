"""The messages between Reknit services, generated from the .proto files by `make stubs`."""
