_restpipe() {
  mapfile -t COMPREPLY < <(compgen -W "$(restpipe --complete "${COMP_WORDS[@]:1:COMP_CWORD-1}" 2>/dev/null)" -- "${COMP_WORDS[COMP_CWORD]}")
}
complete -o default -F _restpipe restpipe
