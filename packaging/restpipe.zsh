#compdef restpipe
compset -P '*=' && { _files; return }
compadd -- ${(f)"$(restpipe --complete "${(@)words[2,CURRENT-1]}" 2>/dev/null)"} || _files
