//! The parts of one event that the user's options pick out.

/// The positions that the user's `fields` and `except` pick out, in order.
#[derive(Clone, Copy, Default)]
pub struct Scope<'a> {
    pub fields: &'a [usize],
    pub except: &'a [usize],
}
