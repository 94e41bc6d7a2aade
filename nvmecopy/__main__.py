from nvmecopy.cli.main import main

main()
