//! The columns that an import reads, and their names in the tables of ASP.NET Identity and ABP.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Column {
    Id,
    UserName,
    Email,
    EmailConfirmed,
    PasswordHash,
    SecurityStamp,
    PhoneNumber,
    PhoneNumberConfirmed,
    TwoFactorEnabled,
    LockoutEnd,
    LockoutEnabled,
    TenantId,
    IsActive,
    IsDeleted,
    ShouldChangePasswordOnNextLogin,
    LastPasswordChangeTime,
    CreationTime,
    Name,
    Surname,
    Roles,
    /// Only tells that the table is ABP's.
    ExtraProperties,
    UserId,
    LoginProvider,
    Value,
}

pub(super) struct Layout {
    pub(super) table: &'static str,
    /// A row of column names has all of one of these sets.
    pub(super) required: &'static [&'static [Column]],
    names: &'static [(&'static str, Column)],
}

/// The second names are those of ASP.NET Identity 2 and ASP.NET Boilerplate.
pub(super) const USERS: Layout = Layout {
    table: "AspNetUsers or AbpUsers",
    required: &[&[Column::Id, Column::UserName], &[Column::Id, Column::Email]],
    names: &[
        ("id", Column::Id),
        ("username", Column::UserName),
        ("email", Column::Email),
        ("emailaddress", Column::Email),
        ("emailconfirmed", Column::EmailConfirmed),
        ("isemailconfirmed", Column::EmailConfirmed),
        ("passwordhash", Column::PasswordHash),
        ("password", Column::PasswordHash),
        ("securitystamp", Column::SecurityStamp),
        ("phonenumber", Column::PhoneNumber),
        ("phonenumberconfirmed", Column::PhoneNumberConfirmed),
        ("isphonenumberconfirmed", Column::PhoneNumberConfirmed),
        ("twofactorenabled", Column::TwoFactorEnabled),
        ("istwofactorenabled", Column::TwoFactorEnabled),
        ("lockoutend", Column::LockoutEnd),
        ("lockoutenddateutc", Column::LockoutEnd),
        ("lockoutenabled", Column::LockoutEnabled),
        ("islockoutenabled", Column::LockoutEnabled),
        ("tenantid", Column::TenantId),
        ("isactive", Column::IsActive),
        ("isdeleted", Column::IsDeleted),
        ("shouldchangepasswordonnextlogin", Column::ShouldChangePasswordOnNextLogin),
        ("lastpasswordchangetime", Column::LastPasswordChangeTime),
        ("creationtime", Column::CreationTime),
        ("name", Column::Name),
        ("surname", Column::Surname),
        ("roles", Column::Roles),
        ("extraproperties", Column::ExtraProperties),
    ],
};

pub(super) const TOKENS: Layout = Layout {
    table: "AspNetUserTokens or AbpUserTokens",
    required: &[&[Column::UserId, Column::Name, Column::Value]],
    names: &[
        ("userid", Column::UserId),
        ("loginprovider", Column::LoginProvider),
        ("name", Column::Name),
        ("value", Column::Value),
    ],
};

impl Layout {
    /// Whatever the name's case, spaces, underscores or brackets.
    pub(super) fn column(&self, name: &str) -> Option<Column> {
        let bare = name.chars().filter(|c| c.is_alphanumeric()).collect::<String>().to_ascii_lowercase();
        self.names.iter().find(|(known, _)| *known == bare).map(|&(_, column)| column)
    }

    pub(super) fn is_header(&self, columns: &[Option<Column>]) -> bool {
        self.required.iter().any(|set| set.iter().all(|&column| columns.contains(&Some(column))))
    }
}
