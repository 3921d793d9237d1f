"""Sources that go on all night: folders, reconnecting sockets, cameras and brokers."""
