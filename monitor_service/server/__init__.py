"""The service: runs over a store, behind gRPC and HTTP."""
