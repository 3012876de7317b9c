from nnmcmc.cli import main

main()
