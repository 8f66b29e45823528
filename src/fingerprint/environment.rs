//! What a task sees of the caller's environment: a base set, and what it declares. The base set is
//! in no key, so it holds only what locates tools, networks and devices.

use std::ffi::{OsStr, OsString};

use super::secrets::{self, Secrets};
use super::variable::{FileVariables, Variable, as_variable};
use crate::graph::{Options, Task};

const BASE: &str = "PATH HOME USER LOGNAME SHELL TMPDIR TMP TEMP LANG LANGUAGE LC_* TZ TERM \
    COLORTERM NO_COLOR XDG_* \
    HTTP_PROXY HTTPS_PROXY FTP_PROXY ALL_PROXY NO_PROXY http_proxy https_proxy ftp_proxy all_proxy \
    no_proxy SSL_CERT_* CURL_CA_BUNDLE REQUESTS_CA_BUNDLE AWS_CA_BUNDLE NODE_EXTRA_CA_CERTS \
    GIT_SSL_CAINFO PIP_CERT \
    CARGO_HOME RUSTUP_HOME JAVA_HOME GRADLE_USER_HOME ANDROID_HOME DOTNET_ROOT GOROOT GOPATH \
    NVM_DIR VOLTA_HOME PNPM_HOME COREPACK_HOME PYENV_ROOT ASDF_DIR ASDF_DATA_DIR MISE_DATA_DIR \
    VIRTUAL_ENV CONDA_PREFIX CUDA_HOME HF_HOME LD_LIBRARY_PATH DYLD_LIBRARY_PATH \
    PYTHONUNBUFFERED PYTHONDONTWRITEBYTECODE";

/// Also in the base set, but true of this machine alone.
const DEVICES: &str =
    "CUDA_VISIBLE_DEVICES CUDA_DEVICE_ORDER HIP_VISIBLE_DEVICES ROCR_VISIBLE_DEVICES";

/// Commands often look for these, and get them only by declaring them.
const WELL_KNOWN: &str = "CI GITHUB_ACTIONS GITLAB_CI GITHUB_TOKEN GH_TOKEN NPM_TOKEN HF_TOKEN \
    SSH_AUTH_SOCK DISPLAY WAYLAND_DISPLAY DOCKER_HOST KUBECONFIG DATABASE_URL AWS_PROFILE \
    AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY GOOGLE_APPLICATION_CREDENTIALS CC CXX CFLAGS CXXFLAGS \
    CPPFLAGS LDFLAGS PKG_CONFIG_PATH RUSTFLAGS RUSTUP_TOOLCHAIN CARGO_TARGET_DIR GOFLAGS GOPROXY \
    NODE_ENV NODE_OPTIONS NODE_PATH PYTHONPATH PYENV_VERSION PIP_INDEX_URL CLASSPATH R_LIBS \
    OMP_NUM_THREADS";

/// Variables that may hold weaver's own credentials. A task gets one only by its whole name.
const CREDENTIALS: &str = "WEAVER_REMOTE* WEAVER_EXECUTOR*";

/// Compilers, linkers and archivers read these, so they are in the key of each edge of a manifest.
const OF_COMPILERS: &str = "CPATH C_INCLUDE_PATH CPLUS_INCLUDE_PATH OBJC_INCLUDE_PATH OBJCPLUS_INCLUDE_PATH \
    LIBRARY_PATH COMPILER_PATH GCC_EXEC_PREFIX GCC_COMPARE_DEBUG LD_RUN_PATH GNUTARGET LDEMULATION \
    SOURCE_DATE_EPOCH ZERO_AR_DATE SDKROOT DEVELOPER_DIR MACOSX_DEPLOYMENT_TARGET \
    IPHONEOS_DEPLOYMENT_TARGET CCC_OVERRIDE_OPTIONS NVCC_PREPEND_FLAGS NVCC_APPEND_FLAGS NVCC_CCBIN \
    NIX_CFLAGS_* NIX_LDFLAGS* OMPI_CC OMPI_CXX OMPI_FC MPICH_CC MPICH_CXX MPICH_FC EMCC_CFLAGS \
    INCLUDE LIB CL _CL_ LINK _LINK_";
/// Names further variables for those keys, with spaces or commas between them.
const MORE_FOR_EDGES: &str = "WEAVER_NINJA_ENV";
/// A command may refer to these, and they are in no key: they differ from call to call, or weaver sets them.
const OF_THE_CALL: &str = "PWD OLDPWD _ MAKEFLAGS MFLAGS WEAVER_*";

pub struct Environment {
    caller: Vec<CallerVariable>,
    /// Sorted by name.
    for_edges: Vec<(String, OsString)>,
}

struct CallerVariable {
    name: OsString,
    value: OsString,
    is_base: bool,
    is_device: bool,
    has_secret: bool,
}

fn matches(pattern: &str, name: &OsStr) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) => name.as_encoded_bytes().starts_with(prefix.as_bytes()),
        None => name == pattern,
    }
}

/// Whether a name matches one of the patterns in `list`, which has spaces between them.
fn is_listed(list: &str, name: &OsStr) -> bool {
    list.split(' ').any(|pattern| matches(pattern, name))
}

/// Whether a task's `env_inputs` or `pass_env` asks for a name.
fn is_requested(patterns: &[String], name: &OsStr) -> bool {
    let is_match = |pattern: &String| {
        matches(pattern, name) && (name == &**pattern || !is_listed(CREDENTIALS, name))
    };
    patterns.iter().any(is_match)
}

impl CallerVariable {
    fn pair(&self) -> Variable<'_> {
        (&self.name, &self.value)
    }

    fn is_declared(&self, options: &Options) -> bool {
        is_requested(&options.env_inputs, &self.name) || is_requested(&options.pass_env, &self.name)
    }

    fn is_passed(&self, options: &Options) -> bool {
        options.whole_environment || self.is_base || self.is_device || self.is_declared(options)
    }
}

impl Environment {
    pub fn of_caller() -> Self {
        let variable = |(name, value): (OsString, OsString)| CallerVariable {
            is_base: is_listed(BASE, &name),
            is_device: is_listed(DEVICES, &name),
            has_secret: secrets::secret_in((&name, &value)).is_some(),
            name,
            value,
        };
        let caller: Vec<CallerVariable> = std::env::vars_os().map(variable).collect();
        let more = std::env::var(MORE_FOR_EDGES).unwrap_or_default().replace(',', " ");
        let is_for_edges =
            |it: &&CallerVariable| is_listed(OF_COMPILERS, &it.name) || is_listed(&more, &it.name);
        let named =
            |it: &CallerVariable| (it.name.to_string_lossy().into_owned(), it.value.clone());
        let mut for_edges: Vec<_> = caller.iter().filter(is_for_edges).map(named).collect();
        for_edges.sort_unstable();
        Self { caller, for_edges }
    }

    /// The variables in the key of an edge with this command: those that compilers read, and those that the
    /// command refers to. One that is not set is left out.
    pub(super) fn for_edge<'a>(
        &'a self,
        command: &'a str,
    ) -> impl Iterator<Item = (&'a str, &'a OsStr)> {
        let value_of = |name| Some((name, &*self.caller.iter().find(|it| it.name == name)?.value));
        let referred_to = references(command).filter(|name| !is_listed(OF_THE_CALL, name.as_ref()));
        self.for_edges
            .iter()
            .map(|(name, value)| (&**name, &**value))
            .chain(referred_to.filter_map(value_of))
    }

    /// The caller's variables that a task with these options gets on this machine.
    pub fn passed<'a>(&'a self, options: &'a Options) -> impl Iterator<Item = Variable<'a>> {
        self.caller.iter().filter(|it| it.is_passed(options)).map(CallerVariable::pair)
    }

    /// The caller's variables that a task gets on a node of a cluster, which has devices of its
    /// own.
    pub fn passed_to_node<'a>(
        &'a self,
        options: &'a Options,
    ) -> impl Iterator<Item = Variable<'a>> {
        let passed = self.caller.iter().filter(|it| it.is_base || it.is_declared(options));
        passed.map(CallerVariable::pair)
    }

    /// The caller's variables that are in a task's key.
    #[cfg(feature = "reapi")]
    pub fn inputs<'a>(&'a self, options: &'a Options) -> impl Iterator<Item = Variable<'a>> {
        let inputs = self.caller.iter().filter(|it| is_requested(&options.env_inputs, &it.name));
        inputs.map(CallerVariable::pair)
    }

    /// The names of the caller's variables that a task has in `pass_env`, which must never be
    /// stored.
    #[cfg(feature = "reapi")]
    pub fn never_stored<'a>(&'a self, options: &'a Options) -> impl Iterator<Item = &'a OsStr> {
        self.caller.iter().map(|it| &*it.name).filter(|name| is_requested(&options.pass_env, name))
    }

    /// What must not show in the task's log.
    pub fn secrets(&self, options: &Options, from_files: &FileVariables) -> Secrets {
        let passed = self.caller.iter().filter(|it| it.has_secret && it.is_passed(options));
        let from_files = from_files.iter().map(|(name, value)| as_variable(name, value));
        Secrets::among(passed.map(CallerVariable::pair).chain(from_files))
    }

    /// The names of the caller's variables that a task does not get, and may have failed for want
    /// of: the well-known ones, and any that its command refers to. Sorted.
    pub fn withheld(&self, task: &Task, from_files: &FileVariables) -> Vec<String> {
        let command = task.command.as_ref().map(|command| command.text()).unwrap_or_default();
        let mut names = Vec::new();
        for variable in self.caller.iter().filter(|it| !it.is_passed(&task.options)) {
            let Some(name) = variable.name.to_str() else { continue };
            let is_set = task.options.env.contains_key(name)
                || from_files.iter().any(|(own, _)| own == name)
                || matches!(name, "PWD" | "OLDPWD" | "_")
                || name.starts_with("WEAVER_");
            if !is_set
                && (is_listed(WELL_KNOWN, &variable.name)
                    || references(&command).any(|it| it == name))
            {
                names.push(name.to_owned());
            }
        }
        names.sort_unstable();
        names
    }
}

/// Each name that a script has as `$NAME` or `${NAME…}`.
fn references(script: &str) -> impl Iterator<Item = &str> {
    script.split('$').skip(1).filter_map(|after| {
        let after = after.strip_prefix('{').unwrap_or(after);
        after.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next()
    })
}
