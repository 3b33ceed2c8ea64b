//! Plain tables for a terminal.

use std::io::{self, Write};

use crate::wire::text::printable;

/// Writes aligned columns, with numbers to the right. Cells may come from the network.
pub(super) fn write<const N: usize>(
    out: &mut impl Write,
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let rows: Vec<[String; N]> =
        rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
    let column = |index: usize| rows.iter().map(move |row| row[index].as_str());
    let layout: [(usize, bool); N] = std::array::from_fn(|index| {
        let width = column(index)
            .chain([heading[index]])
            .map(|cell| cell.chars().count())
            .max()
            .unwrap_or(0);
        (
            width,
            !rows.is_empty()
                && column(index).all(|cell| cell.chars().all(|c| c.is_ascii_digit() || c == '.')),
        )
    });
    for row in [heading.map(String::from)].iter().chain(&rows) {
        let cells = row.iter().zip(layout).map(|(cell, (width, is_number))| match is_number {
            true => format!("{cell:>width$}"),
            false => format!("{cell:<width$}"),
        });
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}
