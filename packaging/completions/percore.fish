# The words come from the binary, so they are those of its version.
function __percore_commands
    percore --help | sed -n '/^Commands:/,$s/^  \([a-z]*\)  */\1\t/p'
end

function __percore_flags
    set -l command (commandline -opc)[2]
    if contains -- "$command" (__percore_commands | cut -f1)
        percore $command --help | grep -o -e '--[a-z][a-z-]*'
    else
        printf '%s\n' --help --version
        percore settings | sed 's/^\([^ ]*\)  */--\1\t/'
    end
end

complete -c percore -n 'test (count (commandline -opc)) = 1' -a '(__percore_commands)'
complete -c percore -n 'string match -q -- "-*" (commandline -ct)' -a '(__percore_flags)'
