from xcipher.cli import main

main()
