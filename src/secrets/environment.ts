import { KaonError } from "../errors.ts";
import { listNames, unfitValues } from "./names.ts";
import { asText, type PlainValues } from "./plain/entries.ts";

const anyOf = (names: string): RegExp => new RegExp(`^(${names.trim().split(/\s+/).join("|")})$`, "i");

/** Variables that make a loader, a shell or a common interpreter run other code. No such list can be complete. */
const LOADS_CODE = anyOf(`
  LD_(PRELOAD|AUDIT|LIBRARY_PATH|PROFILE|DEBUG_OUTPUT) DYLD_.* GCONV_PATH GLIBC_TUNABLES OPENSSL_(CONF|ENGINES|MODULES)
  PATH PATHEXT COMSPEC HOME XDG_CONFIG_(HOME|DIRS) SHELL EDITOR VISUAL PAGER LESSOPEN LESSCLOSE SSH_ASKPASS SUDO_ASKPASS
  BASH_ENV BASH_FUNC_.* SHELLOPTS BASHOPTS IFS CDPATH FPATH MAILPATH MODULE_PATH ZDOTDIR (READ)?NULLCMD
  R?PS[0-4] [RS]?PROMPT[2-4]? PROMPT_COMMAND (PRECMD|PREEXEC|CHPWD|PERIODIC|ZSHEXIT)_FUNCTIONS
  NODE_(OPTIONS|PATH) NPM_CONFIG_(NODE_OPTIONS|SCRIPT_SHELL|USERCONFIG|GLOBALCONFIG|GIT) BUN_OPTIONS
  PYTHON(PATH|HOME|STARTUP|USERBASE|WARNINGS|BREAKPOINT) PERL5?(OPT|LIB|DB) RUBY(OPT|LIB) BUNDLE_GEMFILE PHPRC PHP_INI_SCAN_DIR
  LUA_(INIT|PATH|CPATH) CLASSPATH JAVA_TOOL_OPTIONS (JDK)?_JAVA_OPTIONS DOTNET_STARTUP_HOOKS GOFLAGS RUSTC_WRAPPER MAKEFLAGS MAKEFILES
  GIT_(SSH|SSH_COMMAND|ASKPASS|EDITOR|PAGER|EXEC_PATH|EXTERNAL_DIFF|PROXY_COMMAND|TEMPLATE_DIR|DIR|CONFIG.*) KAON_.*
`);

/** A shell evaluates what is assigned to these as arithmetic, and arithmetic can run a command. */
const ARITHMETIC = anyOf(`
  S?RANDOM SECONDS OPTIND HISTCMD HISTSIZE SAVEHIST MAILCHECK LINENO LINES COLUMNS SHLVL TMOUT E?[UG]ID PPID BASHPID
  FUNCNEST ERRNO KEYTIMEOUT LISTMAX TRY_BLOCK_(ERROR|INTERRUPT) ZLE_RPROMPT_INDENT JOBMAX
`);

function canRunCode(name: string, value: Uint8Array): boolean {
  if (ARITHMETIC.test(name)) return !/^\d*$/.test(asText(value) ?? "?");
  // ENV=production is common and harmless, but an interactive sh expands ENV and runs the file that it names.
  return name === "ENV" ? !/^[\w-]*$/.test(asText(value) ?? "?") : LOADS_CODE.test(name);
}

/** Anyone who can write the file can add a name, and must not thereby get to run code where the others are read. */
export function checkRunsNoCode(values: PlainValues, allowed: readonly string[]): void {
  const names = [...values].flatMap(([name, value]) =>
    !allowed.includes(name) && canRunCode(name, value) ? name : [],
  );
  if (names.length === 0) return;
  const fault = `${listNames(names)} could make a program run other code, and anyone who can write the file can set it`;
  throw new KaonError("POLICY", fault, { reason: "values_run_code", details: { names } });
}

const unfit = (name: string, fault: string): KaonError => unfitValues([name], `${fault}; store it in base64`);

export function checkHasNoNul(values: PlainValues): void {
  for (const [name, value] of values) {
    if (value.includes(0)) throw unfit(name, "holds a NUL byte, which no environment variable can");
  }
}

/** The values as a process can be given them, unchanged or not at all. */
export function toVariables(values: PlainValues): [string, string][] {
  checkHasNoNul(values);
  return [...values].map(([name, value]) => {
    if (name.includes("=")) throw unfitValues([name], "cannot be the name of a variable");
    const text = asText(value);
    if (text === undefined) throw unfit(name, "is not UTF-8 text, so it would not reach the command unchanged");
    return [name, text];
  });
}
