//! Turns the placeholders of a shell script into references to variables, each quoted for its
//! context. No value is ever part of the script, so a misjudged context could at worst split a value
//! into words; the contexts that this reader cannot judge are refused.

use crate::graph::batch::{Piece, Template};
use crate::graph::runs_posix_shell;
use crate::load::diagnostic::Diagnostic;

pub struct Script {
    pub text: String,
    /// The placeholders that stand in arithmetic, where a shell evaluates what a variable holds.
    pub arithmetic: Vec<usize>,
}

/// The environment variable that holds a placeholder's value.
pub fn variable_name(placeholder: usize) -> String {
    format!("WEAVER_VALUE_{placeholder}")
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Char(char),
    Value(usize),
}

/// A construct of the shell that has been opened and not yet closed.
#[derive(Clone, Debug, PartialEq)]
enum Context {
    /// `( … )`
    Parentheses,
    /// `$( … )`
    Substitution,
    SingleQuotes,
    DoubleQuotes,
    /// `$'…'`
    DollarQuotes,
    Backticks,
    /// `${ … }`
    Parameter,
    /// `$(( … ))`, and each parenthesis inside it.
    Arithmetic,
    Comment,
    HereDocument(HereDocument),
}

#[derive(Clone, Debug, PartialEq)]
struct HereDocument {
    delimiter: String,
    quoted: bool,
    strips_tabs: bool,
}

struct Reader {
    tokens: Vec<Token>,
    at: usize,
    /// Empty at the top of the script.
    contexts: Vec<Context>,
    /// Here-documents whose text begins on the next line.
    pending_documents: Vec<HereDocument>,
    /// The next character would begin a word.
    starts_word: bool,
    /// A `case` inside `$( … )` has parentheses that do not pair.
    has_unpaired_parentheses: bool,
    script: Script,
}

/// Whether a value may stand in arithmetic. To a shell a leading zero means octal.
pub fn is_whole_number(text: &str) -> bool {
    text.parse::<i64>().is_ok_and(|number| number.to_string() == text)
}

/// Only a POSIX shell's quoting is known. `None` is the default shell.
pub fn check_placeholders_may_stand_in(shell: Option<&[String]>) -> Result<(), Diagnostic> {
    if runs_posix_shell(shell) {
        return Ok(());
    }
    Err(Diagnostic::new(
        "placeholders in a `run` string need a POSIX shell",
        "pass the value in `env`, or read the item from standard input",
    ))
}

/// `variable` names the variable of each placeholder.
pub fn reference_variables(
    template: &Template,
    variable: impl Fn(usize) -> String,
) -> Result<Script, Diagnostic> {
    let tokens = template.0.iter().flat_map(|piece| match piece {
        Piece::Text(text) => text.chars().map(Token::Char).collect(),
        Piece::Value(index) => vec![Token::Value(*index)],
    });
    let script = Script { text: String::new(), arithmetic: Vec::new() };
    let mut reader = Reader {
        tokens: tokens.collect(),
        at: 0,
        contexts: vec![],
        pending_documents: vec![],
        starts_word: true,
        has_unpaired_parentheses: false,
        script,
    };
    while let Some(&token) = reader.tokens.get(reader.at) {
        match token {
            Token::Value(index) => reader.reference(index, &variable(index))?,
            Token::Char(c) => reader.read(c)?,
        }
    }
    Ok(reader.script)
}

fn refuse<T>(place: &str, instead: &str) -> Result<T, Diagnostic> {
    Err(Diagnostic::new(format!("a placeholder cannot stand {place}"), instead))
}

const ASSIGN_FIRST: &str = "assign it first, as in `x={{axis}}`, and use `$x` there";

impl Reader {
    /// Writes the reference for the placeholder at the current position.
    fn reference(&mut self, index: usize, name: &str) -> Result<(), Diagnostic> {
        let reference = match self.contexts.last() {
            _ if self.has_unpaired_parentheses => {
                return refuse("after a `case` inside `$( … )`", ASSIGN_FIRST);
            }
            None | Some(Context::Parentheses | Context::Substitution | Context::Comment) => {
                format!("\"${{{name}}}\"")
            }
            Some(Context::SingleQuotes) => format!("'\"${{{name}}}\"'"),
            Some(
                Context::DoubleQuotes | Context::HereDocument(HereDocument { quoted: false, .. }),
            ) => {
                format!("${{{name}}}")
            }
            Some(Context::Arithmetic) => {
                self.script.arithmetic.push(index);
                format!("${{{name}}}")
            }
            Some(Context::HereDocument(_)) => {
                return refuse("in a quoted here-document", "take the quotes off the delimiter");
            }
            Some(Context::Backticks) => {
                return refuse("between backticks", "write `$( … )` instead");
            }
            Some(Context::Parameter) => return refuse("inside `${ … }`", ASSIGN_FIRST),
            Some(Context::DollarQuotes) => {
                return refuse("inside `$'…'`", "close the quotes before it");
            }
        };
        if self.contexts.contains(&Context::Parameter) {
            return refuse("inside `${ … }`", ASSIGN_FIRST);
        }
        self.script.text += &reference;
        self.at += 1;
        self.starts_word = false;
        Ok(())
    }

    /// Copies the character at the current position, and opens or closes the context that it marks.
    fn read(&mut self, c: char) -> Result<(), Diagnostic> {
        let context = self.contexts.last().cloned();
        let is_code = matches!(context, None | Some(Context::Parentheses | Context::Substitution));
        let starts_word = self.starts_word;
        self.starts_word = match c {
            '\\' => starts_word && self.sees("\\\n"),
            ')' => is_code && context != Some(Context::Substitution),
            '\n' if context == Some(Context::Comment) => true,
            c => is_code && " \t\n;&|(<>".contains(c),
        };
        if is_code && starts_word && (self.sees("case ") || self.sees("case\t")) {
            self.has_unpaired_parentheses |= self.contexts.contains(&Context::Substitution);
        }
        self.copy(1);
        match (&context, c) {
            (Some(Context::HereDocument(_)), '\n') => self.begin_line(),
            (Some(Context::Comment), '\n') => {
                self.contexts.pop();
                self.begin_line();
            }
            (Some(Context::SingleQuotes | Context::DollarQuotes), '\'')
            | (Some(Context::DoubleQuotes), '"')
            | (Some(Context::Backticks), '`')
            | (Some(Context::Parameter), '}')
            | (Some(Context::Parentheses | Context::Substitution | Context::Arithmetic), ')') => {
                self.contexts.pop();
            }
            (
                Some(
                    Context::SingleQuotes
                    | Context::Comment
                    | Context::HereDocument(HereDocument { quoted: true, .. }),
                ),
                _,
            ) => {}
            (_, '\\') if self.sees_value() => {
                return refuse("right after a backslash", "write `\\\\`");
            }
            (_, '\\') => self.copy(1),
            (Some(Context::DollarQuotes | Context::Backticks), _) => {}
            (_, '`') => self.contexts.push(Context::Backticks),
            (_, '$') if is_code && self.take("'") => self.contexts.push(Context::DollarQuotes),
            (_, '$') => self.read_after_dollar()?,
            (Some(Context::Arithmetic), '(') => self.contexts.push(Context::Arithmetic),
            (Some(Context::Parameter), '"') => self.contexts.push(Context::DoubleQuotes),
            (Some(Context::Parameter), '\'') if !self.contexts.contains(&Context::DoubleQuotes) => {
                self.contexts.push(Context::SingleQuotes);
            }
            _ if !is_code => {}
            (_, '\'') => self.contexts.push(Context::SingleQuotes),
            (_, '"') => self.contexts.push(Context::DoubleQuotes),
            (_, '(') if self.take("(") => {
                self.contexts.extend([Context::Arithmetic, Context::Arithmetic])
            }
            (_, '(') => self.contexts.push(Context::Parentheses),
            (_, '#') if starts_word => self.contexts.push(Context::Comment),
            (_, '<') if self.take("<<") => {}
            (_, '<') if self.take("<") => self.read_here_document_delimiter()?,
            (_, '\n') => self.begin_line(),
            _ => {}
        }
        Ok(())
    }

    fn read_after_dollar(&mut self) -> Result<(), Diagnostic> {
        if self.sees_value() {
            return refuse("right after a `$`", "remove the `$`, or write `\\$` for a dollar sign");
        } else if self.take("((") {
            self.contexts.extend([Context::Arithmetic, Context::Arithmetic]);
        } else if self.take("(") {
            self.contexts.push(Context::Substitution);
            self.starts_word = true;
        } else if self.take("{") {
            self.contexts.push(Context::Parameter);
        } else {
            self.take("$");
        }
        Ok(())
    }

    fn read_here_document_delimiter(&mut self) -> Result<(), Diagnostic> {
        let mut document =
            HereDocument { delimiter: String::new(), quoted: false, strips_tabs: self.take("-") };
        while self.take(" ") || self.take("\t") {}
        let mut quote = None;
        loop {
            match (self.tokens.get(self.at), quote) {
                (Some(Token::Value(_)), _) => {
                    return refuse("in a here-document's delimiter", "use a fixed word");
                }
                (Some(&Token::Char(c)), Some(open)) if c == open => quote = None,
                (Some(&Token::Char(c @ ('\'' | '"'))), None) => {
                    quote = Some(c);
                    document.quoted = true;
                }
                (Some(Token::Char('\\')), None) => document.quoted = true,
                (Some(&Token::Char(c)), _) if quote.is_some() || !" \t\n;&|<>()".contains(c) => {
                    document.delimiter.push(c);
                }
                _ => break,
            }
            self.copy(1);
        }
        self.pending_documents.push(document);
        Ok(())
    }

    /// Enters the here-documents that are due, and leaves one at its delimiter.
    fn begin_line(&mut self) {
        loop {
            let Some(Context::HereDocument(document)) = self.contexts.last().cloned() else {
                if self.pending_documents.is_empty() {
                    return;
                }
                self.contexts.push(Context::HereDocument(self.pending_documents.remove(0)));
                continue;
            };
            while document.strips_tabs && self.take("\t") {}
            if !self.take(&format!("{}\n", document.delimiter)) {
                return;
            }
            self.contexts.pop();
            self.starts_word = true;
        }
    }

    fn sees(&self, text: &str) -> bool {
        text.chars().enumerate().all(|(n, c)| self.tokens.get(self.at + n) == Some(&Token::Char(c)))
    }

    fn sees_value(&self) -> bool {
        matches!(self.tokens.get(self.at), Some(Token::Value(_)))
    }

    /// Copies `text` if it comes next.
    fn take(&mut self, text: &str) -> bool {
        let seen = self.sees(text);
        if seen {
            self.copy(text.chars().count());
        }
        seen
    }

    fn copy(&mut self, count: usize) {
        for _ in 0..count {
            if let Some(&Token::Char(c)) = self.tokens.get(self.at) {
                self.script.text.push(c);
                self.at += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::fuzz;
    use crate::graph::batch::{Axis, AxisSource};
    use crate::load::builder::placeholders::parse_template;

    fn rewritten(text: &str) -> Option<Script> {
        let axes = [Axis {
            name: "v".into(),
            source: AxisSource::List(Vec::new()),
            id: None,
            input: None,
        }];
        reference_variables(&parse_template(text, &axes, &mut Vec::new()).ok()?, variable_name).ok()
    }

    #[test]
    fn a_hash_begins_a_comment_only_where_a_word_would() {
        for (text, is_comment) in [
            ("x\\ #", false),
            ("$(:)#", false),
            ("x\\\n#", false),
            ("(:)#", true),
            (" \\\n#", true),
        ] {
            let script = rewritten(&format!("{text}'{{{{v}}}}'")).unwrap().text;
            assert_eq!(script.contains("''"), !is_comment, "{script}");
        }
    }

    #[test]
    fn fuzz_any_text_is_rewritten_or_refused() {
        const PIECES: &[&str] = &[
            "{{v}}", "{{v.a}}", "{{", "}}", "{", "}", "'", "\"", "`", "\\", "$", "(", ")", "<<",
            "-", "E", "é", "#", "\n", "\t", " ", "case ", ";",
        ];
        fuzz::check(5000, fuzz::text_of(PIECES, 16), |text| {
            let script = rewritten(&text).map(|script| script.text);
            assert!(text.contains("{{") || script.as_ref() == Some(&text), "{script:?}");
        });
    }

    /// Commands that only print, nested in all the ways that a shell quotes.
    fn printing() -> impl Strategy<Value = String> {
        let of = |texts: &'static [&'static str]| select(texts).prop_map(String::from);
        let some = |piece: BoxedStrategy<String>| {
            prop::collection::vec(piece, 1..4).prop_map(|all| all.concat())
        };
        Just("printf '[%s]' {{v}}".to_owned()).prop_recursive(4, 24, 3, move |command| {
            let inside = command.clone().prop_map(|it| format!("$( {it}\n)"));
            let double = some(prop_oneof![of(&["{{v}}", "'", "\\\"", " #", ")", "(", "<<E", "${u:-')'}", "${u:-\"}\"}"]), inside.clone()].boxed());
            let word = prop_oneof![
                of(&["{{v}}", "\\'", "\\\"", "a#", "\\ #", "\\)", "${u}#", "$((1<<2))", "$(:)#", "`:`", " ", "\\\n"]),
                some(of(&["{{v}}", "\"", "\\", "$(", ")", "#", "`"]).boxed()).prop_map(|it| format!("'{it}'")),
                double.prop_map(|it| format!("\"{it}\"")),
            ];
            let document = some(prop_oneof![of(&["{{v}}", "'", "\"", " # ", "\n E\n", "\\\nE\n", "\\$"]), inside].boxed());
            prop_oneof![
                3 => some(word.boxed()).prop_map(|it| format!("printf '[%s]' x{it}x")),
                2 => (document, 0..99).prop_map(|(it, n)| format!("cat <<E{n}\n{it}.\nE{n}\n:")),
                1 => (command.clone(), of(&[";", " &&\n", " # it's (\n", ";: <<'E'\n\"\nE\n", " ;(:)# '\n"]), command.clone()).prop_map(|(a, b, c)| a + &b + &c),
                1 => (of(&["case a in a) @;; esac", "case\ta in (a) @;; esac", "( @ )", "{ @; }", "f() { @; }; f"]), command).prop_map(|(outer, it)| outer.replace('@', &it)),
            ]
        })
    }

    #[test]
    fn fuzz_a_value_is_printed_as_a_plain_word_in_its_place_would_be() {
        const VALUE: &str = "a  'b\" $(echo c) `echo d` /* \\e";
        fuzz::check(150, printing(), |text| {
            if let Some(script) = rewritten(&text) {
                let plain = fuzz::shell(&text.replace("{{v}}", "QQ"), &[]);
                assert_eq!(
                    fuzz::shell(&script.text, &[(&variable_name(0), VALUE)]),
                    plain.replace("QQ", VALUE),
                    "{}",
                    script.text
                );
            }
        });
    }
}
