"""What operators sign, and how anyone checks it: manifests of format 2, and grants.

Start with `chain`, a cluster's line of manifests, and `grants`, from which tokens are made.
`signatures` counts signatures, `succession` says which manifest may follow which, `certificates`
makes and reads the certificates that manifests pin, and `proposals` reads either kind of file.
"""
