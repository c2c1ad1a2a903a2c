"""The commands' arguments and help, one module for each family. The work is done elsewhere.

Start with `secret_commands`.
"""
