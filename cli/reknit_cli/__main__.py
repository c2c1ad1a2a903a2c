from reknit_cli.main import main

main()
