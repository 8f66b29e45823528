//! Recognises a command line that needs no shell: a program and plain words. It means the same
//! with or without a shell, and starts in about half the time without one.

use std::sync::LazyLock;

use hashbrown::HashSet;

/// The keywords and builtins of any common `sh`, which it does not look up on `PATH`.
const SHELL_WORDS: &str = ". : alias autoload bg bind break builtin caller case cd chdir command compgen complete \
    compopt continue coproc declare dirs disown do done echo elif else enable esac eval exec exit export false fc fg \
    fi for function getopts hash help history if in jobs kill let local logout mapfile newgrp popd print printf pushd \
    pwd read readarray readonly return select set shift shopt source suspend test then time times trap true type \
    typeset ulimit umask unalias unset until wait whence while";

/// The arguments of `script`, if no shell would do anything with it but split it at spaces.
pub fn plain_words(script: &str) -> Option<Vec<&str>> {
    let script = script.trim_matches([' ', '\t', '\n']);
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b" \t_-./,:+@%=".contains(&byte);
    if !script.bytes().all(is_plain) {
        return None;
    }
    let words: Vec<&str> = script.split_ascii_whitespace().collect();
    let program = *words.first()?;
    // To a shell these are an assignment, an option, or one of its background processes.
    let is_special = program.contains('=') || program.starts_with(['-', '+', '%']);
    if is_special || is_shell_word(program) {
        return None;
    }
    Some(words)
}

fn is_shell_word(word: &str) -> bool {
    static SET: LazyLock<HashSet<&str>> = LazyLock::new(|| SHELL_WORDS.split(' ').collect());
    SET.contains(word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_commands_are_split() {
        assert_eq!(
            plain_words(" cc  -DX=1 a.c\t-o b/a.o\n").unwrap(),
            ["cc", "-DX=1", "a.c", "-o", "b/a.o"]
        );
    }

    #[test]
    fn fuzz_a_shell_makes_the_same_words_and_looks_the_program_up() {
        const PIECES: &[&str] = &[
            "a", "1", "if", "in", "cd", "t", "do", "exec", "local", " ", " ", "\t", "\n", "\r",
            "\x0c", "_", "-", ".", "/", ",", ":", "+", "@", "%", "=", "~", "#", "!", "é",
        ];
        crate::fuzz::check(400, crate::fuzz::text_of(PIECES, 6), |script| {
            let Some(words) = plain_words(&script) else { return };
            let shown: String = words.iter().map(|word| format!("[{word}]")).collect();
            let asked = format!(
                "printf '[%s]' {}\nPATH=/nowhere; command -V \"$program\" 2>&1",
                script.trim_start()
            );
            let said = crate::fuzz::shell(&asked, &[("program", words[0])]);
            assert!(said.starts_with(&shown) && !said.contains(" shell "), "{said}");
        });
    }

    #[test]
    fn anything_a_shell_would_interpret_is_left_to_it() {
        let special =
            ["", "A=1 cc", "cd x", "echo -e x", "exit 3", "time cc", "-x", "a\nb", "cat é"];
        let marks = "|&;<>()$`\\\"'*?[]#~!{}^\r".chars().map(|mark| format!("cat a{mark}b"));
        for script in marks.chain(special.map(String::from)) {
            assert_eq!(plain_words(&script), None, "{script:?}");
        }
    }
}
