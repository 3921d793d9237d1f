"""Moving bytes over a network: sockets, TLS, HTTP and object stores."""
