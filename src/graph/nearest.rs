//! The nearest real name to a mistyped one, for "did you mean" hints. Case does not count.

/// How a name resembles what was typed, the closest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Resemblance {
    /// This many edits apart, as `biuld` and `build` are.
    Typo(usize),
    /// What was typed is its beginning, as `comp` is of `compile`.
    Abbreviation,
    /// They begin with the same three letters, as `dependencies` and `deps` do.
    SameStart,
}

pub fn nearest<'a>(typed: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    names
        .into_iter()
        .filter_map(|name| Some((resemblance(&typed, &name.to_lowercase())?, name)))
        .min()
        .map(|(_, name)| name)
}

fn resemblance(typed: &str, name: &str) -> Option<Resemblance> {
    let length = typed.chars().count();
    let max_edits = (length / 3).clamp(2, 8);
    // A character has at most four bytes, so this skips only names that are too far anyway.
    if name.len().abs_diff(typed.len()) <= max_edits * 4 {
        let edits = strsim::osa_distance(typed, name);
        if edits <= max_edits && edits < length.max(2) {
            return Some(Resemblance::Typo(edits));
        }
    }
    if typed.len() > 2 && name.starts_with(typed) {
        Some(Resemblance::Abbreviation)
    } else if name.len() > 2 && typed.starts_with(&name[..name.floor_char_boundary(3)]) {
        Some(Resemblance::SameStart)
    } else {
        None
    }
}

/// A hint that names the nearest of `names`, or else says `otherwise`.
pub fn did_you_mean<'a>(
    typed: &str,
    names: impl IntoIterator<Item = &'a str>,
    otherwise: &str,
) -> String {
    nearest(typed, names).map_or(otherwise.to_owned(), |name| format!("did you mean `{name}`?"))
}
