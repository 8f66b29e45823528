//! Turns the placeholders of a shell script into references to variables, each quoted for its
//! place. No value is ever part of the script, so a misjudged place could at worst split a value
//! into words; the places that this reader cannot judge are refused.

use super::template::{Piece, Refusal, Template};

pub const POSIX_SHELLS: [&str; 7] = ["sh", "bash", "dash", "zsh", "ksh", "ash", "mksh"];

pub struct Script {
    pub text: String,
    /// The placeholders that stand in arithmetic, where a shell evaluates what a variable holds.
    pub arithmetic: Vec<usize>,
}

pub fn variable(placeholder: usize) -> String {
    format!("WEAVER_VALUE_{placeholder}")
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Char(char),
    Value(usize),
}

#[derive(Clone, Debug, PartialEq)]
enum Place {
    /// `( … )`
    Parentheses,
    /// `$( … )`
    Substitution,
    Single,
    Double,
    /// `$'…'`
    Escaped,
    Backticks,
    /// `${ … }`
    Parameter,
    /// `$(( … ))`, and each parenthesis inside it.
    Arithmetic,
    Comment,
    Document(Document),
}

#[derive(Clone, Debug, PartialEq)]
struct Document {
    delimiter: String,
    quoted: bool,
    strips_tabs: bool,
}

struct Reader {
    tokens: Vec<Token>,
    at: usize,
    /// Empty at the top of the script.
    places: Vec<Place>,
    /// Here-documents whose text begins on the next line.
    announced: Vec<Document>,
    /// The next character would begin a word.
    starts_word: bool,
    /// A `case` inside `$( … )` has parentheses that do not pair.
    lost: bool,
    script: Script,
}

pub fn reference_variables(template: &Template) -> Result<Script, Refusal> {
    let tokens = template.0.iter().flat_map(|piece| match piece {
        Piece::Text(text) => text.chars().map(Token::Char).collect(),
        Piece::Value(index) => vec![Token::Value(*index)],
    });
    let script = Script { text: String::new(), arithmetic: Vec::new() };
    let mut reader = Reader {
        tokens: tokens.collect(),
        at: 0,
        places: vec![],
        announced: vec![],
        starts_word: true,
        lost: false,
        script,
    };
    while let Some(&token) = reader.tokens.get(reader.at) {
        match token {
            Token::Value(index) => reader.reference(index)?,
            Token::Char(c) => reader.read(c)?,
        }
    }
    Ok(reader.script)
}

fn refuse<T>(place: &str, instead: &str) -> Result<T, Refusal> {
    Err((format!("a placeholder cannot stand {place}"), instead.to_owned()))
}

const ASSIGN_FIRST: &str = "assign it first, as in `x={{axis}}`, and use `$x` there";

impl Reader {
    fn reference(&mut self, index: usize) -> Result<(), Refusal> {
        let name = variable(index);
        let reference = match self.places.last() {
            _ if self.lost => return refuse("after a `case` inside `$( … )`", ASSIGN_FIRST),
            None | Some(Place::Parentheses | Place::Substitution | Place::Comment) => {
                format!("\"${{{name}}}\"")
            }
            Some(Place::Single) => format!("'\"${{{name}}}\"'"),
            Some(Place::Double | Place::Document(Document { quoted: false, .. })) => {
                format!("${{{name}}}")
            }
            Some(Place::Arithmetic) => {
                self.script.arithmetic.push(index);
                format!("${{{name}}}")
            }
            Some(Place::Document(_)) => {
                return refuse("in a quoted here-document", "take the quotes off the delimiter");
            }
            Some(Place::Backticks) => return refuse("between backticks", "write `$( … )` instead"),
            Some(Place::Parameter) => return refuse("inside `${ … }`", ASSIGN_FIRST),
            Some(Place::Escaped) => return refuse("inside `$'…'`", "close the quotes before it"),
        };
        if self.places.contains(&Place::Parameter) {
            return refuse("inside `${ … }`", ASSIGN_FIRST);
        }
        self.script.text += &reference;
        (self.at, self.starts_word) = (self.at + 1, false);
        Ok(())
    }

    fn read(&mut self, c: char) -> Result<(), Refusal> {
        let place = self.places.last().cloned();
        let is_code = matches!(place, None | Some(Place::Parentheses | Place::Substitution));
        let starts_word = self.starts_word;
        self.starts_word = match c {
            '\\' => starts_word && self.sees("\\\n"),
            ')' => is_code && place != Some(Place::Substitution),
            '\n' if place == Some(Place::Comment) => true,
            c => is_code && " \t\n;&|(<>".contains(c),
        };
        if is_code && starts_word && (self.sees("case ") || self.sees("case\t")) {
            self.lost |= self.places.contains(&Place::Substitution);
        }
        self.copy(1);
        match (&place, c) {
            (Some(Place::Document(_)), '\n') => self.begin_line(),
            (Some(Place::Comment), '\n') => {
                self.places.pop();
                self.begin_line();
            }
            (Some(Place::Single | Place::Escaped), '\'')
            | (Some(Place::Double), '"')
            | (Some(Place::Backticks), '`')
            | (Some(Place::Parameter), '}')
            | (Some(Place::Parentheses | Place::Substitution | Place::Arithmetic), ')') => {
                drop(self.places.pop())
            }
            (
                Some(
                    Place::Single | Place::Comment | Place::Document(Document { quoted: true, .. }),
                ),
                _,
            ) => {}
            (_, '\\') if self.sees_value() => {
                return refuse("right after a backslash", "write `\\\\`");
            }
            (_, '\\') => self.copy(1),
            (Some(Place::Escaped | Place::Backticks), _) => {}
            (_, '`') => self.places.push(Place::Backticks),
            (_, '$') => self.dollar(is_code)?,
            (Some(Place::Arithmetic), '(') => self.places.push(Place::Arithmetic),
            (Some(Place::Parameter), '"') => self.places.push(Place::Double),
            (Some(Place::Parameter), '\'') if !self.places.contains(&Place::Double) => {
                self.places.push(Place::Single);
            }
            _ if !is_code => {}
            (_, '\'') => self.places.push(Place::Single),
            (_, '"') => self.places.push(Place::Double),
            (_, '(') if self.take("(") => {
                self.places.extend([Place::Arithmetic, Place::Arithmetic])
            }
            (_, '(') => self.places.push(Place::Parentheses),
            (_, '#') if starts_word => self.places.push(Place::Comment),
            (_, '<') if self.take("<<") => {}
            (_, '<') if self.take("<") => self.announce_document()?,
            (_, '\n') => self.begin_line(),
            _ => {}
        }
        Ok(())
    }

    fn dollar(&mut self, is_code: bool) -> Result<(), Refusal> {
        if self.sees_value() {
            return refuse("right after a `$`", "remove the `$`, or write `\\$` for a dollar sign");
        } else if self.take("((") {
            self.places.extend([Place::Arithmetic, Place::Arithmetic]);
        } else if self.take("(") {
            self.places.push(Place::Substitution);
            self.starts_word = true;
        } else if self.take("{") {
            self.places.push(Place::Parameter);
        } else if is_code && self.take("'") {
            self.places.push(Place::Escaped);
        } else {
            self.take("$");
        }
        Ok(())
    }

    fn announce_document(&mut self) -> Result<(), Refusal> {
        let mut document =
            Document { delimiter: String::new(), quoted: false, strips_tabs: self.take("-") };
        while self.take(" ") || self.take("\t") {}
        let mut quote = None;
        loop {
            match (self.tokens.get(self.at), quote) {
                (Some(Token::Value(_)), _) => {
                    return refuse("in a here-document's delimiter", "use a fixed word");
                }
                (Some(&Token::Char(c)), Some(open)) if c == open => quote = None,
                (Some(&Token::Char(c @ ('\'' | '"'))), None) => {
                    (quote, document.quoted) = (Some(c), true)
                }
                (Some(Token::Char('\\')), None) => document.quoted = true,
                (Some(&Token::Char(c)), _) if quote.is_some() || !" \t\n;&|<>()".contains(c) => {
                    document.delimiter.push(c);
                }
                _ => break,
            }
            self.copy(1);
        }
        self.announced.push(document);
        Ok(())
    }

    /// Enters the here-documents that are due, and leaves one at its delimiter.
    fn begin_line(&mut self) {
        loop {
            let Some(Place::Document(document)) = self.places.last().cloned() else {
                if self.announced.is_empty() {
                    return;
                }
                self.places.push(Place::Document(self.announced.remove(0)));
                continue;
            };
            while document.strips_tabs && self.take("\t") {}
            if !self.take(&format!("{}\n", document.delimiter)) {
                return;
            }
            self.places.pop();
            self.starts_word = true;
        }
    }

    fn sees(&self, text: &str) -> bool {
        text.chars().enumerate().all(|(n, c)| self.tokens.get(self.at + n) == Some(&Token::Char(c)))
    }

    fn sees_value(&self) -> bool {
        matches!(self.tokens.get(self.at), Some(Token::Value(_)))
    }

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
    use crate::graph::batch::{Axis, AxisSchema};

    fn rewritten(text: &str) -> Option<Script> {
        let axes = [Axis { name: "v".into(), source: AxisSchema::List(Vec::new()), input: None }];
        reference_variables(&Template::parse(text, &axes, &mut Vec::new()).ok()?).ok()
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
                    fuzz::shell(&script.text, &[(&variable(0), VALUE)]),
                    plain.replace("QQ", VALUE),
                    "{}",
                    script.text
                );
            }
        });
    }
}
