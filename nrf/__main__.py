from nrf.cli import main

main()
