//! Cuts a large file into pieces that are TOML by themselves. The parser needs some fifty times the
//! size of its input, which for a whole file is more than a router has.

use std::ops::Range;

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

/// The arrays of tables that make a file large.
const LISTS: [&str; 3] = ["bearer", "group", "conversation"];

/// Roughly what the parser allocates, in bytes.
const TOKEN_COST: usize = 100;
const TABLE_COST: usize = 1200;
/// A piece takes no further table of a list once it costs this much.
const FULL: usize = 4 << 20;
const MOST: usize = 320 << 20;

#[derive(Default)]
pub(super) struct Piece {
    ranges: Vec<Range<usize>>,
    cost: usize,
    /// Its share of each list.
    tables: [Range<usize>; LISTS.len()],
}

/// The first piece has all but the later tables of the lists. The error is the offset at which a
/// piece that cannot be cut has grown too large.
pub(super) fn cut(text: &str) -> Result<Vec<Piece>, usize> {
    let mut pieces = vec![Piece::default()];
    // For each list, the piece that has its latest table.
    let mut homes = [0; LISTS.len()];
    let (mut current, mut depth, mut starts_line) = (0, 0usize, true);
    for token in Source::new(text).lex() {
        let (kind, span) = (token.kind(), token.span().start()..token.span().end());
        if kind == TokenKind::LeftSquareBracket && depth == 0 && starts_line {
            current = list_of(&text[span.start..]).map_or(0, |(list, is_next)| {
                if is_next {
                    let index = pieces[homes[list]].tables[list].end;
                    if pieces[homes[list]].cost > FULL {
                        homes[list] = pieces.len();
                        pieces.push(Piece::default());
                        pieces[homes[list]].tables[list].start = index;
                    }
                    pieces[homes[list]].tables[list].end = index + 1;
                }
                homes[list]
            });
            pieces[current].cost += TABLE_COST;
        }
        match kind {
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => depth += 1,
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                depth = depth.saturating_sub(1)
            }
            _ => {}
        }
        starts_line = kind == TokenKind::Newline || starts_line && kind == TokenKind::Whitespace;
        let piece = &mut pieces[current];
        let opens_table = matches!(kind, TokenKind::LeftCurlyBracket | TokenKind::Dot);
        piece.cost += if opens_table { TABLE_COST } else { TOKEN_COST };
        if piece.cost > MOST {
            return Err(span.start);
        }
        match piece.ranges.last_mut() {
            Some(last) if last.end == span.start => last.end = span.end,
            _ => piece.ranges.push(span),
        }
    }
    Ok(pieces)
}

/// The list that a header belongs to, and whether it starts the next table rather than one within.
fn list_of(header: &str) -> Option<(usize, bool)> {
    let name = header.trim_start_matches(['[', ' ', '\t', '"', '\'']);
    LISTS.iter().enumerate().find_map(|(list, word)| {
        match name.strip_prefix(word)?.trim_start_matches([' ', '\t', '"', '\'']).bytes().next()? {
            b']' => Some((list, header.starts_with("[["))),
            b'.' => Some((list, false)),
            _ => None,
        }
    })
}

/// Splits `group[3].id` into its list, its index and the rest.
fn parts(key: &str) -> Option<(usize, usize, &str)> {
    let (name, rest) = key.split_once('[')?;
    let (index, rest) = rest.split_once(']')?;
    Some((LISTS.iter().position(|&list| list == name)?, index.parse().ok()?, rest))
}

impl Piece {
    pub(super) fn text(&self, file: &str) -> String {
        self.ranges.iter().map(|range| &file[range.clone()]).collect()
    }

    /// What a key of the file is called within the piece, if it is in one of its lists.
    pub(super) fn own_key(&self, key: &str) -> Option<String> {
        let (list, index, rest) = parts(key)?;
        let tables = &self.tables[list];
        tables.contains(&index).then(|| format!("{}[{}]{rest}", LISTS[list], index - tables.start))
    }

    pub(super) fn key_in_file(&self, key: String) -> String {
        let Some((list, index, rest)) = parts(&key) else { return key };
        format!("{}[{}]{rest}", LISTS[list], index + self.tables[list].start)
    }

    pub(super) fn line_in_file(&self, file: &str, line: usize) -> usize {
        let newlines = |range: Range<usize>| file[range].matches('\n').count();
        let (mut skipped, mut own, mut end) = (0, 0, 0);
        for range in &self.ranges {
            skipped += newlines(end..range.start);
            (own, end) = (own + newlines(range.clone()), range.end);
            if line <= own {
                break;
            }
        }
        line + skipped
    }
}
