from fitsstream.cli.main import main

main()
