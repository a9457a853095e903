from bitloop._cli import main

main()
