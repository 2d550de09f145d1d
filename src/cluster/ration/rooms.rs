//! What one namespace's objects have taken of its total, of its reserves, and of each person's share.

use std::collections::BTreeMap;

use crate::{
    collections::HashMap,
    engine::common::{
        limits::{Limit, Limits},
        usage::Share,
    },
};

/// Where an object is kept. The reserves are beside the total, and serve only once that is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Room {
    Total(Limit),
    OpenWindowReserve,
    BreakGlassReserve,
    AnswerReserve,
}

impl Room {
    pub fn size(self, limits: &Limits) -> u64 {
        let specs = limits.get(Limit::NamespaceSpecBytes);
        match self {
            Self::Total(limit) => limits.get(limit),
            Self::OpenWindowReserve => specs / 2,
            Self::BreakGlassReserve | Self::AnswerReserve => specs / 8,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Account {
    Room(Room),
    Person(Share),
}

/// What one object asks for.
pub struct Need {
    pub bytes: u32,
    /// The rooms that it may be kept in, in order, each with how full it may leave that room.
    pub rooms: Vec<(Room, u64)>,
    /// The same, of the share that it counts towards as well.
    pub share: Option<(Share, u64)>,
}

/// What an object that is kept has taken.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Taken {
    bytes: u32,
    room: Room,
    share: Option<Share>,
}

impl Taken {
    fn accounts(&self) -> impl Iterator<Item = Account> + use<> {
        [Account::Room(self.room)].into_iter().chain(self.share.map(Account::Person))
    }
}

/// Why a need cannot be met.
pub struct Shortfall {
    pub is_personal: bool,
    /// It could be met once any of these accounts has come down to its level.
    levels: Vec<(Account, u64)>,
}

#[derive(Clone, Default)]
pub struct Rooms {
    used: HashMap<Account, u64>,
    /// By a kind's plural: the levels at which something of that kind, which has been left out, would fit.
    awaited: BTreeMap<&'static str, HashMap<Account, u64>>,
}

impl Rooms {
    fn used(&self, account: Account) -> u64 {
        self.used.get(&account).copied().unwrap_or_default()
    }

    pub fn take(&mut self, need: &Need) -> Result<Taken, Shortfall> {
        let bytes = u64::from(need.bytes);
        let fits = |account, most| self.used(account) + bytes <= most;
        let level = |account, most: u64| Some((account, most.checked_sub(bytes)?));
        if let Some((share, most)) = need.share
            && !fits(Account::Person(share), most)
        {
            return Err(Shortfall {
                is_personal: true,
                levels: level(Account::Person(share), most).into_iter().collect(),
            });
        }
        let Some(&(room, _)) = need.rooms.iter().find(|(room, most)| fits(Account::Room(*room), *most)) else {
            let levels = need.rooms.iter().filter_map(|(room, most)| level(Account::Room(*room), *most)).collect();
            return Err(Shortfall { is_personal: false, levels });
        };
        let taken = Taken { bytes: need.bytes, room, share: need.share.map(|(share, _)| share) };
        for account in taken.accounts() {
            *self.used.entry(account).or_default() += bytes;
        }
        Ok(taken)
    }

    pub fn give_back(&mut self, taken: Taken) {
        for account in taken.accounts() {
            match self.used(account).saturating_sub(taken.bytes.into()) {
                0 => self.used.remove(&account),
                left => self.used.insert(account, left),
            };
        }
    }

    /// Notes that an object of this kind waits for room.
    pub fn wait(&mut self, plural: &'static str, shortfall: &Shortfall) {
        for &(account, level) in &shortfall.levels {
            let highest = self.awaited.entry(plural).or_default().entry(account).or_default();
            *highest = level.max(*highest);
        }
    }

    pub fn stop_waiting(&mut self, plural: &str) {
        self.awaited.remove(plural);
    }

    pub fn is_awaited(&self) -> bool {
        !self.awaited.is_empty()
    }

    /// Whether something of this kind that waits would fit now.
    pub fn has_room_for(&self, plural: &str) -> bool {
        self.awaited.get(plural).into_iter().flatten().any(|(account, level)| self.used(*account) <= *level)
    }

    pub fn is_empty(&self) -> bool {
        self.used.is_empty() && self.awaited.is_empty()
    }
}
