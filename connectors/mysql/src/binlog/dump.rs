//! The events of the log, as the server sends them to a replica: checked, and out of their compression.

use std::{
    io::{self, Read},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use datakit_connector::Error;

use crate::{
    connection::{Connection, Packets, Server},
    input::{Input, MALFORMED},
    point::Point,
};

const DUMP: u8 = 0x12;
const DUMP_BY_GTID: u8 = 0x1e;
const HEADER_BYTES: usize = 19;
/// A quiet log is looked at this often.
const HEARTBEAT: Duration = Duration::from_millis(100);
/// The server sends nothing while it looks for where to start.
const SILENCE: Duration = Duration::from_secs(300);

pub const FORMAT_DESCRIPTION: u8 = 15;
const TRANSACTION_PAYLOAD: u8 = 40;

pub struct Event {
    pub code: u8,
    /// In seconds since 1970.
    pub time: u32,
    /// The id of the one where it began.
    pub server: u64,
    /// The low half of the offset that follows it. It is zero for one that is not from that place in the file.
    pub end: u32,
    pub body: Vec<u8>,
}

pub struct Dump {
    packets: Packets,
    has_checksums: bool,
    /// A compressed transaction that is being read.
    payload: Option<Box<dyn Read + Send>>,
    /// What the server has sent before the first call of `next`, last first.
    opening: Vec<Event>,
    /// When the file that it starts in was made.
    pub file_time: u32,
}

impl Event {
    /// Gives the length of its body too.
    fn of_header(mut header: Input) -> Result<(Event, usize)> {
        let (time, code, server) = (header.unsigned(4)? as u32, header.byte()?, header.unsigned(4)?);
        let (length, end) = (header.unsigned(4)? as usize, header.unsigned(4)? as u32);
        Ok((Event { code, time, server, end, body: Vec::new() }, length.checked_sub(HEADER_BYTES).context(MALFORMED)?))
    }
}

impl Dump {
    /// By its GTIDs if `from` has MySQL's, or has MariaDB's and no file. `id` is that of the server whose log is meant.
    pub async fn start(server: &Server, id: &str, from: &Point) -> Result<Dump> {
        let mut connection = Connection::open(server).await?;
        ensure!(connection.server_id == id, Error::Transient("the server has just changed".into()));
        let period = HEARTBEAT.as_nanos();
        let mut settings = format!(
            "SET @master_binlog_checksum = 'NONE', @source_binlog_checksum = 'NONE', @mariadb_slave_capability = 4,
             @master_heartbeat_period = {period}, @source_heartbeat_period = {period}"
        );
        if let Some(domains) = from.domains.as_ref().filter(|_| from.file.is_empty()) {
            settings += &format!(", @slave_connect_state = '{domains}'");
        }
        connection.run(&settings).await?;
        // The server ends any other dump that has this id.
        let id = fastrand::u32(1 << 30..).to_le_bytes();
        let packets = match from.gtids.as_ref().map(|gtids| gtids.encode()) {
            Some(set) => {
                let parts: [&[u8]; 6] =
                    [&[4, 0], &id, &[0; 4], &4u64.to_le_bytes(), &(set.len() as u32).to_le_bytes(), &set];
                connection.into_stream(DUMP_BY_GTID, &parts.concat()).await?
            }
            None => {
                let parts: [&[u8]; 4] = [&(from.offset as u32).to_le_bytes(), &[0, 0], &id, from.file.as_bytes()];
                connection.into_stream(DUMP, &parts.concat()).await?
            }
        };
        let mut dump = Dump { packets, has_checksums: false, payload: None, opening: Vec::new(), file_time: 0 };
        // A refusal comes before this.
        while dump.opening.first().is_none_or(|event| event.code != FORMAT_DESCRIPTION) {
            let event = dump.receive().await?;
            dump.file_time = event.time;
            dump.opening.insert(0, event);
        }
        Ok(dump)
    }

    pub async fn next(&mut self) -> Result<Event> {
        if let Some(event) = self.opening.pop() {
            return Ok(event);
        }
        if let Some(event) = self.unpack().context("a compressed transaction is damaged")? {
            return Ok(event);
        }
        let mut event = self.receive().await?;
        // It is passed on empty, as its own events have no offsets.
        if event.code == TRANSACTION_PAYLOAD {
            self.payload = Some(open_payload(std::mem::take(&mut event.body))?);
        }
        Ok(event)
    }

    fn unpack(&mut self) -> Result<Option<Event>> {
        let Some(payload) = &mut self.payload else { return Ok(None) };
        let mut header = Vec::new();
        if payload.take(HEADER_BYTES as u64).read_to_end(&mut header)? == 0 {
            self.payload = None;
            return Ok(None);
        }
        let (event, length) = Event::of_header(Input(&header))?;
        let mut body = vec![0; length];
        payload.read_exact(&mut body)?;
        Ok(Some(Event { body, end: 0, ..event }))
    }

    async fn receive(&mut self) -> Result<Event> {
        let silent = |_| anyhow!(Error::Transient("the server has stopped sending its log".into()));
        let packet = tokio::time::timeout(SILENCE, self.packets.next()).await.map_err(silent)??;
        let [0, bytes @ ..] = packet else {
            return Err(Error::Transient("the server has ended its log".into()).into());
        };
        let mut input = Input(bytes);
        let (event, _) = Event::of_header(Input(input.take(HEADER_BYTES)?))?;
        if event.code == FORMAT_DESCRIPTION {
            self.has_checksums = input.0.last_chunk::<5>().context(MALFORMED)?[0] == 1;
        } else if self.has_checksums {
            let (checked, sum) = bytes.split_last_chunk().context(MALFORMED)?;
            ensure!(crc32fast::hash(checked) == u32::from_le_bytes(*sum), "an event of the log is damaged");
            input.0 = checked.get(HEADER_BYTES..).context(MALFORMED)?;
        }
        Ok(Event { body: input.0.into(), ..event })
    }
}

/// Its header is fields, each a tag, a length and a value, up to a tag of zero.
fn open_payload(body: Vec<u8>) -> Result<Box<dyn Read + Send>> {
    const COMPRESSION: usize = 2;
    let (mut header, mut is_zstd) = (Input(&body), true);
    while let tag @ 1.. = header.count()? {
        let value = header.counted()?;
        is_zstd &= tag != COMPRESSION || value == [0];
    }
    let start = body.len() - header.0.len();
    let mut events = io::Cursor::new(body);
    events.set_position(start as u64);
    Ok(if is_zstd { Box::new(zstd::Decoder::with_buffer(events)?) } else { Box::new(events) })
}

/// What MariaDB's `log_bin_compress` has made of the end of an event.
pub fn inflate(compressed: &[u8]) -> Result<Vec<u8>> {
    let (mut input, mut plain) = (Input(compressed), Vec::new());
    let length_bytes = input.byte()? & 7;
    input.take(length_bytes.into())?;
    flate2::read::ZlibDecoder::new(input.0).read_to_end(&mut plain).context("a compressed event is damaged")?;
    Ok(plain)
}
