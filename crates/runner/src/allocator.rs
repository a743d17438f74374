//! glibc's allocator, set up for batches that one thread fills and another frees.
//!
//! Left alone it keeps a heap for each thread, and gives each batch's pages back to the kernel only to fault them in
//! again. That is two fifths more memory, and five times the page faults.

/// For a process that runs built-in connectors. Call it before any thread is started.
#[cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "mallopt has no safe wrapper"))]
pub fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    for (parameter, value) in
        [(libc::M_ARENA_MAX, 1), (libc::M_MMAP_THRESHOLD, 8 << 20), (libc::M_TRIM_THRESHOLD, 64 << 20)]
    {
        // SAFETY: it takes two integers, and changes only how later allocations are placed.
        unsafe { libc::mallopt(parameter, value) };
    }
}
