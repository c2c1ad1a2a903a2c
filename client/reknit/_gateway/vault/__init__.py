"""The KV version 2 API of Vault and OpenBao, served from the same client and catalog as REST.

Start with `routes`, which maps a path to a handler in `data`, `keys`, `mount_routes` or `system`.
Requests are parsed by hand in `fields` and `documents`, and not by FastAPI: routes depend on the
mounts, numbers must keep their digits, and clients match Vault's own error texts.
"""
