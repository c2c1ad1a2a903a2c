"""The commands' arguments and help, with one module for each family of commands.

Start with `secret_commands`. A command's docstring is its help text. Each module's `add_to` adds
its commands to the application, through `registration`. Those for sign-in are in `access`.
"""
