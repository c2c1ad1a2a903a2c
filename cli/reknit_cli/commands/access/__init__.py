"""The commands that say who may do what: logins, tokens, policies, auth methods and roles."""
