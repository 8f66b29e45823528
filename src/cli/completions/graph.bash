
# Adds the targets and the parameters of the graph in the current folder.
_weaver_with_graph() {
    _weaver "$@"
    # bash cuts its own words at `:` and `=`, which names have, so the line is read again.
    local line=${COMP_LINE:0:COMP_POINT}
    local word=${line##* } before=${line% *} candidate
    local previous=${before##* } kept=${word%"${word##*[:=]}"} takes_targets=' (COMMANDS) '
    local -a candidates=()
    word=${word//\\/} kept=${kept//\\/}
    if [[ $previous == --set ]]; then
        while IFS= read -r candidate; do
            candidates+=("${candidate%%=*}=")
        done < <("$1" list --params 2> /dev/null)
        compopt -o nospace 2> /dev/null
    elif [[ $line =~ $takes_targets && $line != *' -- '* && $word != -* ]]; then
        # After an option that takes a value, no option is offered.
        [[ $previous == -* && -z $word && ${COMPREPLY[*]} != -* ]] && return
        while IFS= read -r candidate; do
            candidates+=("$candidate")
        done < <("$1" list --targets 2> /dev/null)
    else
        return
    fi
    [[ $previous == -* && $previous != --set ]] || COMPREPLY=()
    for candidate in "${candidates[@]}"; do
        if [[ $candidate == "$word"* ]]; then
            printf -v candidate %q "${candidate:${#kept}}"
            COMPREPLY+=("$candidate")
        fi
    done
}
complete -F _weaver_with_graph -o bashdefault -o default weaver
