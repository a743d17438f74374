//! The framing of a binary `COPY`, whose rows are also those of a query.

pub const HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
pub const TRAILER: &[u8] = &[0xff, 0xff];
pub const MALFORMED: &str = "the server sent a row that cannot be read";

#[inline]
pub fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}

/// The outer `None` is a malformed row, and the inner one null.
#[inline]
pub fn cell<'a>(bytes: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match i32::from_be_bytes(take(bytes)?) {
        -1 => Some(None),
        length => bytes.split_off(..length as usize).map(Some),
    }
}

/// Takes the first cell as it is sent, so that it can be sent on.
#[inline]
pub fn cell_with_length<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let whole = *bytes;
    cell(bytes).map(|_| &whole[..whole.len() - bytes.len()])
}

/// Takes the first row, with its count of cells.
pub fn row<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let whole = *bytes;
    for _ in 0..u16::from_be_bytes(take(bytes)?) {
        cell(bytes)?;
    }
    Some(&whole[..whole.len() - bytes.len()])
}

/// Copies the cells of `row` that are at `places`, which rise.
pub fn put_cells(row: &[u8], places: &[usize], out: &mut Vec<u8>) -> Option<()> {
    let (mut cells, mut next) = (row.get(2..)?, 0);
    for place in places {
        for _ in next..*place {
            cell(&mut cells)?;
        }
        out.extend_from_slice(cell_with_length(&mut cells)?);
        next = place + 1;
    }
    Some(())
}

/// One value, given in pieces.
pub fn put_cell(pieces: &[&[u8]], out: &mut Vec<u8>) {
    out.extend_from_slice(&(pieces.iter().map(|piece| piece.len()).sum::<usize>() as u32).to_be_bytes());
    pieces.iter().for_each(|piece| out.extend_from_slice(piece));
}

/// One dimension, from 1. The server works out for itself whether there are nulls, and what is empty.
pub fn array_header(item_type: u32, length: u32) -> [u8; 20] {
    let words = [1, 0, item_type, length, 1].map(u32::to_be_bytes);
    std::array::from_fn(|index| words[index / 4][index % 4])
}
