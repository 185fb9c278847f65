from apnactl.cli.main import main

main()
