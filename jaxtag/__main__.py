from jaxtag.cli.app import main

main()
