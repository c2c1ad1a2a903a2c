"""The KV version 2 API of Vault and OpenBao, as a layer on the same client and catalog."""
