// Each script only asks kaon, so it never goes out of date. It passes the line in KAON_COMPLETE_LINE, and gets back
// "files", "folders" or "none", then one candidate on each line. None of that is ever evaluated or expanded.

const bash = `# Completion for kaon in bash.
_kaon() {
  local paths candidate
  COMPREPLY=()
  {
    IFS= read -r paths
    while IFS= read -r candidate; do COMPREPLY+=("$candidate"); done
  } < <(KAON_COMPLETE_LINE="\${COMP_LINE:0:COMP_POINT}" KAON_COMPLETE_WORD="$2" kaon completion bash 2>/dev/null)
  case $paths in
    folders) compopt +o default -o dirnames 2>/dev/null ;;
    none) compopt +o default 2>/dev/null ;;
  esac
  return 0
}
complete -o default -F _kaon kaon
`;

const zsh = `#compdef kaon
# Completion for kaon in zsh.
_kaon() {
  local line="\${(j: :)words[1,CURRENT-1]} $QIPREFIX$IPREFIX$PREFIX"
  local -a answer candidates
  answer=("\${(@f)$(KAON_COMPLETE_LINE=$line kaon completion zsh 2>/dev/null)}")
  candidates=("\${(@)answer[2,-1]}")
  _describe kaon candidates && return
  compset -P '--[^=]#='
  case $answer[1] in
    files) _files ;;
    folders) _files -/ ;;
    *) return 1 ;;
  esac
}
if [[ $funcstack[1] == _kaon ]]; then _kaon "$@"; else compdef _kaon kaon; fi
`;

const fish = `# Completion for kaon in fish.
function __kaon_complete
    set -lx KAON_COMPLETE_LINE (commandline --current-process --cut-at-cursor | string collect)
    set -l answer (kaon completion fish 2>/dev/null)
    set -l word (commandline --current-token --cut-at-cursor | string collect)
    # For a command that it does not know, fish completes paths.
    switch "$answer[1]"
        case files
            complete --do-complete "__kaon_paths $word"
        case folders
            complete --do-complete "__kaon_paths $word" | string match -- '*/'
    end
    string join \\n -- $answer[2..-1]
end
complete --command kaon --no-files --arguments '(__kaon_complete)'
`;

export const SCRIPTS = { bash, zsh, fish };

export type Shell = keyof typeof SCRIPTS;
