"""What the operators of a governed cluster do: found it, propose, approve and apply.

Start with `changes`, which builds proposals, `explanation`, which says what one would do, and
`operator_folder`, which signs. `keys` makes keys and public files, `joining` gives a service its
first manifest, `connection` talks to the running cluster, and `conversion` is `reknit govern`.
`deciding` checks and applies a proposal, and `proposal_files` writes and prints one.
`trial` founds a governed cluster on one machine, for `reknit up` and for `guard_demo`.
"""
