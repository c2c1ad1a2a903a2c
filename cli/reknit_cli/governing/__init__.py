"""What the operators of a governed cluster do: found it, propose, approve and apply.

Start with `changes`, which builds proposals, `explanation`, which says what one would do, and
`operator_folder`, which signs. `proposing`, `deciding` and `applying` are the steps around those,
and `proposal_files` writes and prints a proposal. `keys` makes keys and public files, `joining`
gives a service its manifest, `connection` talks to the running cluster, and `conversion` is
`reknit govern`. `trial` founds a cluster on one machine, for `reknit up` and for `guard_demo`.
"""
