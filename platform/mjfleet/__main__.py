from mjfleet.cli.main import main

main()
