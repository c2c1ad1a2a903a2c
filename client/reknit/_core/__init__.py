"""The client that talks to the nodes itself. It is the only place where plaintext exists."""
