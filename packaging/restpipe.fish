complete -c restpipe -a '(restpipe --complete (commandline -opc)[2..] 2>/dev/null)'
