#compdef percore
# The words come from the binary, so they are those of its version.
local -a tools flags
tools=(${(f)"$(percore --help | sed -n '/^Commands:/,$s/^  \([a-z]*\)  */\1:/p')"})
if [[ $PREFIX != -* ]]; then
    ((CURRENT > 2)) || _describe command tools
    _files
elif ((${tools[(I)${(b)words[2]}:*]})); then
    compadd -- ${(f)"$(percore $words[2] --help | grep -o -e '--[a-z][a-z-]*')"}
else
    flags=(--help --version ${(f)"$(percore settings | sed 's/^\([^ ]*\)  */--\1:/')"})
    _describe setting flags
fi
