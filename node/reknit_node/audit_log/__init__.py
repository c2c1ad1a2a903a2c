"""A node's audit log, as JSON lines: who did what to which name, and how each plan ended.

A read takes `need` nodes, each of which logs it, so `hide` of them cannot conceal a read. `writer`
appends to the live file, `segments` rotates that file, and `search` answers queries.
"""

from reknit_node.audit_log.writer import KINDS, AuditLog

__all__ = ["KINDS", "AuditLog"]
