//! The nearest real name to a mistyped one.

pub fn nearest<'a>(typed: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    let allowed = (typed.chars().count() / 3).clamp(2, 8);
    names
        .into_iter()
        .filter_map(|name| {
            let lower = name.to_lowercase();
            let distance = (lower.len().abs_diff(typed.len()) <= allowed * 4)
                .then(|| strsim::osa_distance(&typed, &lower))
                .filter(|&distance| distance <= allowed && distance < typed.chars().count().max(2));
            let abbreviated = typed.len() > 2 && (lower.starts_with(&typed));
            let extended =
                lower.len() > 2 && typed.starts_with(&lower[..lower.floor_char_boundary(3)]);
            Some((distance.or(abbreviated.then_some(9)).or(extended.then_some(10))?, name))
        })
        .min()
        .map(|(_, name)| name)
}

/// A hint that names the nearest of `names`, or else says `otherwise`.
pub fn did_you_mean<'a>(
    typed: &str,
    names: impl IntoIterator<Item = &'a str>,
    otherwise: &str,
) -> String {
    nearest(typed, names).map_or(otherwise.to_owned(), |name| format!("did you mean `{name}`?"))
}
