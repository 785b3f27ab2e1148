"""The step commands, from files to files, for the command line and the Nipype interfaces."""
