from leaveout.cli import main

main()
