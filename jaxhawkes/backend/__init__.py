"""Every workaround for XLA, each behind one name. docs/engine.md lists the releases that need them."""
