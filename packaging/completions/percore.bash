# shellcheck shell=bash
# The words come from the binary, so they are those of its version.
_percore() {
    local word=${COMP_WORDS[COMP_CWORD]} command=${COMP_WORDS[1]} commands words=
    commands=$(percore --help | sed -n '/^Commands:/,$s/^  \([a-z]*\) .*/\1/p')
    if [[ $word != -* ]]; then
        ((COMP_CWORD > 1)) || words=$commands
    elif grep -qxF -e "$command" <<<"$commands"; then
        words=$(percore "$command" --help | grep -o -e '--[a-z][a-z-]*')
    else
        words="--help --version --sentinel $(percore settings | sed 's/^\([^ ]*\) .*/--\1/')"
    fi
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
}
complete -o default -F _percore percore
