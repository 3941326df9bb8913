function __restpipe_words
    restpipe --complete (commandline -opc)[2..] 2>/dev/null
end
# Files are offered too, unless one of a few words must follow.
complete -c restpipe -a '(__restpipe_words)'
complete -c restpipe -f -n '__restpipe_words | string match -qr "^[a-z]"'
